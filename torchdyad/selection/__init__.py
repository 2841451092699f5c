"""From candidate terms to a scored λ path."""
