# A whole country. The files list each mutual friendship once, and degrees vary far more than genres explain.
directed: false
cov_type: dyadic
