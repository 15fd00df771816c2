"""Tables, and the frames that they are written from and joined to."""
