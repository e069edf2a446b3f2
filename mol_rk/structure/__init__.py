"""What is known of the problem: its pattern, fields, points and algebraic rows."""
