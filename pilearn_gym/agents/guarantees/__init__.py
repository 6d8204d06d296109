"""How far to trust a policy: the certificate, the report and simulated values."""
