"""From edges to tables: edges -> thresholds -> grid -> table. All of it runs on the host."""
