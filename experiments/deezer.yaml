# python -m experiments.deezer --config experiments/deezer.yaml [--folder FOLDER] [--country HR]
# The settings of the two fits are in configs/deezer.
folder: deezer_clean_data
country: RO
samples: 20
size: 500
