//! Remedies are pasted into a shell, and an interface's name may hold almost any character.

use crate::Family;

/// A name as one word of a command.
pub fn quoted(name: &str) -> String {
    match name.contains(|c: char| !c.is_ascii_alphanumeric() && !"._-/".contains(c)) {
        true => format!("'{}'", name.replace('\'', r"'\''")),
        false => name.to_owned(),
    }
}

/// The command that changes a setting of one interface, or of `all`.
pub fn sysctl(family: Family, interface: &str, name: &str, value: u8) -> String {
    let family = family.name();
    // sysctl(8) ends the key at the first `=`, and may expand a pattern.
    if interface.contains(['=', '*', '?', '[', '\\']) {
        let path = quoted(&format!("/proc/sys/net/{family}/conf/{interface}/{name}"));
        return format!("echo {value} | tee {path}");
    }
    // It takes a slash for a dot in a name.
    let key = quoted(&format!(
        "net.{family}.conf.{}.{name}",
        interface.replace('.', "/")
    ));
    format!("sysctl -w {key}={value}")
}

#[cfg(test)]
#[test]
fn an_odd_name_stays_one_word() {
    assert_eq!(["eth0.10", "a;b's"].map(quoted), ["eth0.10", r"'a;b'\''s'"]);
}
