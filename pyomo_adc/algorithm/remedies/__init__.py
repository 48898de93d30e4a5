"""What the loop may try when its inner loop has ended."""
