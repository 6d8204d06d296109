"""The methods that π learning is compared with."""
