"""`auto_adamw` beside tuned Adam, Muon and other peers, on 22 small networks."""
