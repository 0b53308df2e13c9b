"""The only code that calls ``vip_hci``, and the shortcuts that tests hold equal to it."""
