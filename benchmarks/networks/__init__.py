"""`auto_adamw` beside tuned Adam, Muon and other peers, on twenty small networks."""
