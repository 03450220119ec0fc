"""Lee bounds on the dose-response of people whose outcome is observed at every dose."""
