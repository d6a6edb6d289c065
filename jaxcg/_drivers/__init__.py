"""Who runs the loop: the caller's program or Python, over one solve or many lanes; watching and stopping."""
