"""Expressions that are evaluated after a fit, on the variables that its Design holds."""

from mtereg.arrays import FloatArray
from mtereg.formula.design import Design
from mtereg.formula.inputs import Input
from mtereg.formula.sample import Sample
from mtereg.formula.scope import Scope
from mtereg.formula.source import ColumnError, listing
from mtereg.formula.table import Table


def evaluate_condition(design: Design, text: str, role: str) -> FloatArray:
    """The value for each row of an expression in the covariates and instruments."""
    blocks = (design.covariates, *design.instruments, *design.parts.values())
    names = dict.fromkeys(name for block in blocks for name in block.variables)
    fitted = design._origin.scope
    table, scope = Table({name: design._column(name) for name in names}), Scope(fitted.engine, None)
    scope.singles = fitted.singles
    try:
        expression = Input.read(role, text, table, scope)
    except ColumnError as error:
        example = "df['age'] < 30" if role == "subgroup" else "df[['age']]"
        raise ColumnError(
            f"A fit keeps only its covariates and instruments ({listing(names, 8)}). For "
            f"another column, pass the values, as in {role}={example}.\n{error}"
        ) from None
    return expression.numbers(Sample(table, {}, "drop"), scope)
