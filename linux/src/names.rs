//! Interfaces by name, or by a shell's pattern such as `wg*`.

use std::collections::BTreeSet;

use glob::Pattern;

const LOOPBACK: &str = "lo";

/// An interface, and the position of the entry that has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub entry: usize,
    pub name: String,
}

/// Whether the entry stands for others, unless an interface has that very name.
pub fn is_pattern(entry: &str) -> bool {
    pattern(entry).is_some()
}

/// The pattern that matches only this name.
pub fn escape(name: &str) -> String {
    Pattern::escape(name)
}

fn pattern(entry: &str) -> Option<Pattern> {
    let is_special = entry.contains(['*', '?', '[']);
    // Shells take both signs for "none of these".
    is_special.then(|| Pattern::new(&entry.replace("[^", "[!")).ok())?
}

/// What `entries` stand for while these interfaces are `present`, in the order of the entries.
///
/// A name stands for itself, present or not, and wins over any pattern. Of the patterns the first
/// wins. None takes the loopback interface, or one that `ignored` names or matches.
pub fn resolve<'a, 'b>(
    entries: impl IntoIterator<Item = &'a String>,
    ignored: &[String],
    present: impl IntoIterator<Item = &'b String>,
) -> Vec<Listed> {
    let mut free = BTreeSet::from_iter(present);
    // Linux allows a pattern's characters in a name.
    let read = |entry: &'a String| (entry, pattern(entry).filter(|_| !free.remove(entry)));
    let entries = Vec::from_iter(entries.into_iter().map(read));
    for (name, _) in &entries {
        free.remove(name);
    }
    free.retain(|&name| name != LOOPBACK && !ignored.contains(name));
    for pattern in ignored.iter().filter_map(|it| pattern(it)) {
        free.retain(|name| !pattern.matches(name));
    }
    let mut listed = Vec::new();
    for (entry, (name, pattern)) in entries.into_iter().enumerate() {
        let names = match pattern {
            Some(pattern) => Vec::from_iter(free.extract_if(.., |it| pattern.matches(it)).cloned()),
            None => vec![name.clone()],
        };
        listed.extend(names.into_iter().map(|name| Listed { entry, name }));
    }
    listed
}

/// The same, without the entries.
pub fn resolve_names<'a>(
    entries: &[String],
    ignored: &[String],
    present: impl IntoIterator<Item = &'a String>,
) -> Vec<String> {
    let listed = resolve(entries, ignored, present);
    listed.into_iter().map(|it| it.name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(entries: &str, ignored: &str, present: &str) -> String {
        let [entries, ignored, present] = [entries, ignored, present]
            .map(|words| Vec::from_iter(words.split_whitespace().map(str::to_owned)));
        let listed = resolve(&entries, &ignored, &present).into_iter();
        Vec::from_iter(listed.map(|it| format!("{}:{}", it.entry, it.name))).join(" ")
    }

    #[test]
    fn a_name_wins_and_then_the_first_pattern() {
        let present = "lo wg0 wg1 wg10 eth0 eth7 docker0";
        assert_eq!(
            resolved("wg? eth[0-3] * wg1 late ppp*", "docker*", present),
            "0:wg0 1:eth0 2:eth7 2:wg10 3:wg1 4:late"
        );
        assert_eq!(resolved("eth[^0] wg[!0]", "", present), "0:eth7 1:wg1");
        assert_eq!(resolved("lo eth0", "lo eth0", present), "0:lo 1:eth0");
    }

    #[test]
    fn an_interface_with_the_very_name_makes_it_no_pattern() {
        assert_eq!(resolved("wg*", "", "wg0 wg*"), "0:wg*");
        assert_eq!(resolved("w* e[1]", "", "e1 e[1]"), "1:e[1]");
        assert_eq!(resolved(&escape("wg*"), "", "wg0 wg*"), "0:wg*");
        assert_eq!(resolved("a[b", "", "ab"), "0:a[b");
    }
}
