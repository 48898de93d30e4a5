"""What people use today, each set up as its own expert would."""
