"""The rates of a continuous-time model on a site, in the form that both methods take them."""
