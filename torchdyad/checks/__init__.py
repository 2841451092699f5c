"""What a first fit may lack, and the wider models that allow for it."""
