"""What each status must show. It sees the problem and a point, and estimates no unit."""
