//! The longest-prefix-match trie: byte layout, look-up and compiler.
