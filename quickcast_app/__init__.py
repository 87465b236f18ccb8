"""QuickCast: one-to-many bulk transfers over OpenFlow multicast trees."""
