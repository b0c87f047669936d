"""Drawing. Each ``draw_*`` fills a figure; matplotlib loads only when one is drawn."""
