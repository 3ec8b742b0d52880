"""What is made of an estimate: findings, and the report."""
