//! The files that each process may open.

use std::path::{Path, PathBuf};

use control::run_dir::Role;
use landlock::{
    ABI, Access, AccessFs, BitFlags, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError,
    RulesetStatus, Scope, make_bitflags, path_beneath_rules,
};

/// The newest that the tests have run on. An older kernel enforces what it knows.
const VERSION: ABI = ABI::V6;

type Rights = BitFlags<AccessFs>;

const READ: Rights = make_bitflags!(AccessFs::{ReadFile | ReadDir});
/// To the kernel, a pin is a plain file.
const PINS: Rights =
    make_bitflags!(AccessFs::{ReadDir | MakeReg | MakeDir | RemoveFile | RemoveDir});
const STATE: Rights = make_bitflags!(AccessFs::{ReadFile | WriteFile | MakeReg | RemoveFile});
const SOCKET: Rights = make_bitflags!(AccessFs::{MakeSock | RemoveFile});
const DEVICE: Rights = make_bitflags!(AccessFs::{ReadFile | WriteFile | IoctlDev});

/// What may be done in a folder and below it.
pub struct Rule(PathBuf, Rights);

pub fn for_role(role: Role, run_dir: &Path, pin_dir: &Path) -> Vec<Rule> {
    // A control process that could not make the folder waits for the dataplane process to.
    let pin_dir = (pin_dir.ancestors().find(|it| it.exists())).unwrap_or(pin_dir);
    let mut rules = vec![
        Rule("/proc".into(), READ),
        Rule("/sys".into(), READ),
        Rule(pin_dir.into(), PINS),
    ];
    match role {
        Role::Control => rules.push(Rule(run_dir.into(), STATE)),
        // It has no use for the saved configuration, which holds the secrets.
        _ => rules.extend([
            Rule(run_dir.into(), SOCKET),
            Rule("/dev/net".into(), DEVICE),
        ]),
    }
    rules
}

pub fn for_reading() -> Vec<Rule> {
    vec![Rule("/".into(), AccessFs::ReadFile.into())]
}

/// Also forbids signals to other processes. Returns whether the kernel enforces any of it.
pub fn restrict(rules: &[Rule]) -> Result<bool, RulesetError> {
    let mut ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(VERSION))?
        .scope(Scope::Signal)?
        .create()?;
    for Rule(folder, rights) in rules {
        // A folder that is not there gets no rule.
        ruleset = ruleset.add_rules(path_beneath_rules([folder], *rights))?;
    }
    Ok(ruleset.restrict_self()?.ruleset != RulesetStatus::NotEnforced)
}
