"""Stata files as pandas reads them, against the same data without labels."""

import io

import numpy as np
import pandas as pd
import pytest

import mtereg as mr

FORMULA = "y ~ d | x | z"


def written(frame, **labels):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=labels)
    return file.getvalue()


def labelled(frame, **labels):
    return pd.read_stata(io.BytesIO(written(frame, **labels)))


@pytest.mark.parametrize(
    "names",
    [
        ("Treatment", "Control"),
        ("Drug", "PLACEBO"),
        ("1. Cash", "2. Control group"),
        ("Voucher", "No treatment"),
        ("Participant", "Non-participant"),
        ("Job Corps", "Not_enrolled"),
        ("Therapy", "Wait-list"),
        ("1 Yes", "2 No"),
        ("Treated", "Other"),
        ("Treated", None),
        (None, "Untreated"),
    ],
)
def test_a_control_arm_is_not_taken_as_treated(names, df, build):
    labels = {code: name for code, name in enumerate(names, 1) if name}
    data = labelled(df.assign(d=2 - df.d), d=labels)
    design = build(FORMULA, data)
    np.testing.assert_array_equal(design.treatment, df.d)
    assert "treated=" in str(*design.notes)
    asked = build(FORMULA, data, treated=names[1] or 2)
    np.testing.assert_array_equal(asked.treatment, 1 - df.d)
    assert not asked.notes


@pytest.mark.parametrize(
    ("names", "doubts"),
    [
        (("Control", "Treatment"), 0),
        (("Pill", "Birth control"), 0),
        (("School", "University"), 0),
        (("Other", "Union"), 0),
        (("No college", "College"), 0),
        (("Employed", "Unemployed"), 1),
        (("College", "No college"), 1),
    ],
)
def test_otherwise_the_later_level_is_treated(names, doubts, df, build):
    design = build(FORMULA, labelled(df, d=dict(enumerate(names))))
    np.testing.assert_array_equal(design.treatment, df.d)
    assert len(design.notes) == doubts


def test_two_control_arms_need_a_choice(df, build):
    with pytest.raises(mr.DataError, match="treated='Control' or treated='Placebo'"):
        build(FORMULA, labelled(df, d={0: "Control", 1: "Placebo"}))


def test_a_label_that_hides_a_number_warns_wherever_it_is_compared(df, build):
    data = labelled(df, k={1: "Only child"})
    for design in (
        build("y ~ d | I(k %in% c(1, 2)) | z", data),
        build("y ~ d | I(k == 1 | x > 0) | z", data),
        build("y ~ d | k | z", data),
        build("y ~ d | k.isin([1, 2]) | z", data),
        build(FORMULA, data, subset="k != 1"),
    ):
        assert "convert_categoricals=False" in str(*design.notes)
    with pytest.warns(mr.DataWarning, match="'k' is never 1"):
        mr.mte("y ~ d | factor(k) | z", data).effects(subgroup="k %in% c(1, 2)")
    design = build("y ~ d | I(k == 'Only child') + I(k > 2) | z", data)
    np.testing.assert_array_equal(design.covariates.values.T, [df.k == 1, df.k > 2])
    assert not design.notes


def test_yes_and_no_compared_with_a_code_warn(df, build):
    data = labelled(df.assign(b=1 + (df.k > 2)), b={1: "Yes", 2: "No"})
    assert "b == 'Yes'" in str(*build(FORMULA, data, subset="b != 2").notes)
    data = labelled(df.assign(b=1 * (df.k > 2)), b={0: "No", 1: "Yes"})
    design = build(FORMULA, data, subset="b == 1")
    assert design.nobs == (df.k > 2).sum() and not design.notes


def run_cure(error, frame):
    for line in str(error.value).splitlines():
        if line.startswith("    df["):
            exec(line.strip(), {"df": frame, "pd": pd})


@pytest.mark.parametrize("through_csv", [False, True])
@pytest.mark.parametrize("label", ["80+", "80 or older", ">= 80"])
def test_the_cure_for_a_top_code_keeps_every_row(label, through_csv, df, covariates):
    df["age"] = df.age.clip(upper=80)
    data = labelled(df, age={80: label})
    if through_csv:
        data = pd.read_csv(io.StringIO(data.to_csv()))
    with pytest.raises(mr.DataError, match=f"{(df.age == 80).sum()} rows") as error:
        covariates("age", data)
    assert ("convert_categoricals" in str(error.value)) != through_csv
    run_cure(error, data)
    np.testing.assert_array_equal(covariates("age", data).values[:, 0], df.age)


def test_a_cure_pasted_with_its_blanks_loses_no_row(df, covariates):
    df["age"] = df.age.astype(str).where(df.age > 30, "young")
    with pytest.raises(mr.DataError, match=r"'young': \.\.\.") as error:
        covariates("age", df)
    run_cure(error, df)
    with pytest.raises(mr.DataError):
        covariates("age", df)


@pytest.mark.parametrize("convert_missing", [False, True])
def test_extended_missing_values_are_missing(convert_missing, df, build):
    df["k"] = df.k.astype("int32").where(df.index >= 7, 123456789)
    dot_a = np.int32(2147483622).tobytes()
    file = written(df).replace(np.int32(123456789).tobytes(), dot_a)
    data = pd.read_stata(io.BytesIO(file), convert_missing=convert_missing)
    design = build("y ~ d | k | z", data)
    np.testing.assert_array_equal(design.covariates.values[:, 0], df.k[7:])
    assert design.info.dropped == (("k", 7),)


@pytest.mark.parametrize(
    "control",
    [
        "Delayed control",
        "Waitlisted",
        "Group B (control)",
        "Randomized to control",
        "In control group",
        "ControlGroup",
        "Control2",
        "Holdout",
        "No, stayed home",
    ],
)
def test_a_control_arm_is_known_by_any_part_of_its_name(control, df, build):
    with pytest.warns(mr.DataWarning, match="'Cash' counts as treated by its name"):
        design = build(FORMULA, labelled(df.assign(d=2 - df.d), d={1: "Cash", 2: control}))
    np.testing.assert_array_equal(design.treatment, df.d)


@pytest.mark.parametrize(
    "names",
    [
        ("T", "C"),
        ("Lottery winner", "Lottery loser"),
        ("Treated (cash)", "Other"),
        ("Leaflet", "Rural control"),
        ("Leaflet", "Control of pests"),
        ("Cash",),
    ],
)
def test_a_doubtful_later_level_stays_treated_and_warns(names, df, build):
    with pytest.warns(mr.DataWarning, match="because it is the later level"):
        design = build(FORMULA, labelled(df.assign(d=df.d + 1), d=dict(enumerate(names, 1))))
    np.testing.assert_array_equal(design.treatment, df.d)


@pytest.mark.parametrize(
    "names", [("No letter", "Reference letter"), ("None", "Social comparison"), ("C", "T")]
)
def test_a_treatment_may_share_a_word_with_control_arms(names, df, build):
    design = build(FORMULA, labelled(df, d=dict(enumerate(names))))
    np.testing.assert_array_equal(design.treatment, df.d)
    assert not design.notes
