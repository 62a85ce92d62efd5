//! Compares what a page shows with what a command prints.

use std::net::{IpAddr, SocketAddr};

/// Numbers that differ from run to run, however small, follow these words.
const BEFORE_ANY_NUMBER: [&str; 3] = ["pid", "generation", "version"];
/// Linux takes a client's port from here on.
const FIRST_EPHEMERAL_PORT: u16 = 32768;

/// The lines must agree word for word, but for what varies. A line `…` stands for any lines.
pub fn agrees(shown: &str, printed: &str) -> bool {
    lines_agree(&steady_lines(shown), &steady_lines(printed))
}

/// Rows that start alike may come in any order, as Linux's routes for one prefix do.
fn steady_lines(text: &str) -> Vec<Vec<String>> {
    let mut lines = Vec::from_iter(text.trim_end().lines().map(steady_words));
    for rows in lines.chunk_by_mut(|one, other| one.first() == other.first()) {
        rows.sort();
    }
    lines
}

fn lines_agree(shown: &[Vec<String>], printed: &[Vec<String>]) -> bool {
    match shown {
        [] => printed.is_empty(),
        [gap, rest @ ..] if gap == &["…"] => {
            (0..=printed.len()).any(|skipped| lines_agree(rest, &printed[skipped..]))
        }
        [line, rest @ ..] => printed.first() == Some(line) && lines_agree(rest, &printed[1..]),
    }
}

fn steady_words(line: &str) -> Vec<String> {
    let words = line.split([' ', ',', '(', ')']).filter(|it| !it.is_empty());
    let before = [""].into_iter().chain(words.clone());
    Vec::from_iter(before.zip(words).map(|(before, word)| steady(before, word)))
}

/// Addresses and numbers of one digit stay, so an idle port is never taken for a busy one.
fn steady(before: &str, word: &str) -> String {
    let address = word.split('/').next().unwrap_or(word).parse::<IpAddr>();
    let is_mac = word.len() == 17 && word.split(':').all(|byte| byte.len() == 2);
    let is_number = word.starts_with(|it: char| it.is_ascii_digit());
    match (address, word.parse::<SocketAddr>()) {
        (Ok(_), _) if word.starts_with("fe80::") && word.contains("ff:fe") => "LINK-LOCAL".into(),
        (_, Ok(socket)) if socket.port() >= FIRST_EPHEMERAL_PORT => format!("{}:PORT", socket.ip()),
        (Ok(_), _) | (_, Ok(_)) => word.into(),
        _ if is_mac => "MAC".into(),
        _ if is_number && (word.len() > 1 || BEFORE_ANY_NUMBER.contains(&before)) => {
            "NUMBER".into()
        }
        _ => word.into(),
    }
}

#[test]
fn only_what_varies_may_differ() {
    let shown = "pid 7, up 5s\n…\nlan 62 0 10.0.1.2:50110 10.0.2.0/24\n";
    let printed = "pid 4140, up 1m02s\nmore\nlan  1.2k  0 10.0.1.2:41641 10.0.2.0/24\n";
    assert!(agrees(shown, printed));
    for (right, wrong) in [
        ("1.2k  0", "0  1.2k"),
        ("lan", "core"),
        ("10.0.1.2", "10.0.1.3"),
        ("41641", "80"),
        ("/24", "/25"),
        ("/24\n", "/24\nmore\n"),
    ] {
        assert!(!agrees(shown, &printed.replace(right, wrong)), "{wrong}");
    }
}
