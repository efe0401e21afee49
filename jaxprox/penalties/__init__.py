"""The nonsmooth part `h`: value and proximal map. Sets are penalties."""
