"""The search around the local method: strategies that share a best point, a bound and a budget."""
