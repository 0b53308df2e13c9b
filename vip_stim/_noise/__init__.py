"""The code behind `vip_stim.noise`."""
