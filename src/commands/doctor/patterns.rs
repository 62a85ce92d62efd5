//! What each pattern among the interfaces' names stands for now.

use control::kernel::Interface;
use linux::names;

use super::{Check, Finding};
use config::Settings;

const CHECK: Check = Check("pattern");

pub fn examine(settings: &Settings, present: &[Interface]) -> Vec<Finding> {
    let listed = settings.speaker.listed(present);
    let entries = settings.speaker.rip.interfaces.iter().map(|it| &it.name);
    let judge = |(position, entry): (usize, &String)| {
        let taken = listed.iter().filter(|it| it.entry == position);
        let finding = match &Vec::from_iter(taken.map(|it| it.name.as_str()))[..] {
            [] => CHECK.ok("takes no interface now"),
            [only] if only == entry => CHECK.warning(
                "an interface has this very name, so it is no pattern while that exists",
                format!("to mean that one always, write {:?}", names::escape(entry)),
            ),
            taken => CHECK.ok(format!("takes {}", taken.join(", "))),
        };
        Finding {
            interface: Some(entry.clone()),
            ..finding
        }
    };
    let patterns = entries.enumerate().filter(|it| names::is_pattern(it.1));
    patterns.map(judge).collect()
}
