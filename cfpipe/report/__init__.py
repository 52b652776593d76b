"""Summary, claims, figures and the HTML page, made from the stores alone."""
