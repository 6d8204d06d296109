"""Tables with one transition a row."""
