"""Reading tables, storing models and publishing output."""
