model: regression
truncation: 10
priors: {alpha: [2, 1]}
