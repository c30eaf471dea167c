"""`dense demo`, and the modelled world that it and `dense live` show."""
