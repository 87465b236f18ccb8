"""What a transfer holds: its entries and their chunks, kept and compared in bounded memory."""
