{keep: "tx/*", drop: serial}
