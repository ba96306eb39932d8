"""Laws of service times, and fitting them. `qenvs.service_times` and `qenvs.fitting` show them."""
