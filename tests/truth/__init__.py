"""Nets and readings with a known truth, computed by pandapower and OpenDSS and never by pp_lineid.

true_net = nets.lv_feeder()
exact = balanced.simulate(true_net, make_profiles(true_net, n_steps=96))
readings = add_noise(exact)
recorded_net = nets.with_wrong_impedances(true_net)
"""
