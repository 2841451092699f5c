# A whole country, where friends of friends become friends and users differ in ways that no genre records.
directed: false
closure: true
random_effects: true
refit: true
mc_tolerance: 0.2
partners: 512  # with both options no users merge
second_model: false
