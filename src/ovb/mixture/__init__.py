"""A Dirichlet-process mixture, fitted by variational Bayes to the subjects' likelihoods. It names no model.

z_i ~ pi,  beta_i ~ N(m_z, S_z) (or beta_i = m_z, for atoms),  and subject i's walks have theta_z.

_bound                   the variational posterior and its bound, from _sticks and _components
_defaults                the priors that the user leaves out
_information, _ascent    the score and information, and the climb with a fixed number of clusters
_moves, _partitions      splits and merges, and where they start
_refit                   the way in: a whole fit
_report                  what users see, with _intervals, _cluster_intervals and _predictive
_subject                 one more subject, with the clusters held fixed
"""
