//! Commands may be cut short. clap takes those that are unambiguous, and this names the choices for
//! those that are not.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Command, Error};

/// Returns any other error as it is.
pub fn explain(error: Error, mut command: Command, arguments: &[OsString]) -> Error {
    let Some(ContextValue::String(word)) = error.get(ContextKind::InvalidSubcommand) else {
        return error;
    };
    command.build();
    for earlier in (arguments.iter().filter_map(|it| it.to_str())).take_while(|it| it != word) {
        let inner = match completions(&command, earlier)[..] {
            [only] => Some(only),
            _ => command.find_subcommand(earlier),
        };
        command = inner.unwrap_or(&command).clone();
    }
    let shown = completions(&command, word)
        .into_iter()
        .filter(|it| !it.is_hide_set());
    match &Vec::from_iter(shown.filter_map(|it| spelling(it, word)))[..] {
        [first @ .., last] if !first.is_empty() && !word.is_empty() => {
            let message = format!("'{word}' could mean {} or {last}", first.join(", "));
            command.error(ErrorKind::InvalidSubcommand, message)
        }
        _ => error,
    }
}

fn completions<'a>(command: &'a Command, word: &str) -> Vec<&'a Command> {
    let all = command.get_subcommands();
    all.filter(|it| spelling(it, word).is_some()).collect()
}

/// The command's name, or else its alias, that starts with `word`.
fn spelling<'a>(command: &'a Command, word: &str) -> Option<&'a str> {
    let mut names = [command.get_name()]
        .into_iter()
        .chain(command.get_all_aliases());
    names.find(|name| name.starts_with(word))
}
