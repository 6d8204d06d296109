"""The paper's assumptions on a model, and what its theorems cost there."""
