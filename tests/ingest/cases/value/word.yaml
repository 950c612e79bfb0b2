words: {standby: 2}
