"""Tables, time stamps and model files."""
