//! The configuration file: from bytes to the settings of each part.

#![forbid(unsafe_code)]

mod bfd;
mod difference;
pub mod encoding;
mod escape;
mod filter;
mod interface;
mod keys;
mod listing;
mod reader;
mod rip;
mod sections;
mod sflow;
#[cfg(test)]
mod tests;
mod values;
mod vrf;
mod warnings;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use control::api::{Client, Error};
pub use control::configuration::Settings;
use control::configuration::{Accepted, Source};
use control::run_dir::RunDir;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub use self::difference::difference;
pub use self::escape::printable;
pub use self::listing::listing;
pub use self::reader::nearest;
use self::reader::{Mistakes, Value};

pub const DEFAULT_FILE: &str = "/etc/ripwire/ripwire.toml";
const DEFAULT_RUN_DIR: &str = "/run/ripwire";
const LARGEST_FILE: u64 = 1 << 20;
const LARGEST_SECRET_FILE: u64 = 4096;
const MOST_MISTAKES_SHOWN: usize = 20;

/// Why a configuration cannot be had.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    InvalidConfiguration(String),
    /// Another user could read it.
    #[error("{0}")]
    NotPermitted(String),
}

/// Reads and checks the operator's file, with the files that it names.
pub fn load(file: &Path) -> Result<(Source, Settings), Failure> {
    let unreadable = |cause: io::Error| {
        let message = format!("cannot read {}: {cause}", file.display());
        match cause.kind() {
            io::ErrorKind::PermissionDenied => Failure::NotPermitted(message),
            io::ErrorKind::NotFound if file == Path::new(DEFAULT_FILE) => {
                Failure::InvalidConfiguration(format!(
                    "{message}; write it, or name another with -c FILE"
                ))
            }
            _ => Failure::InvalidConfiguration(message),
        }
    };
    let mut source = Source {
        text: read_text(file).map_err(unreadable)?,
        path: std::path::absolute(file).map_err(unreadable)?,
        files: BTreeMap::new(),
    };
    let files = RefCell::new(BTreeMap::new());
    let closed_files = Cell::new(0);
    let settings = parse(&source, &|path| {
        let contents = encoding::read(path, LARGEST_SECRET_FILE).inspect_err(|cause| {
            closed_files.update(|count| {
                count + usize::from(cause.kind() == io::ErrorKind::PermissionDenied)
            });
        })?;
        files.borrow_mut().insert(path.to_owned(), contents.clone());
        Ok(contents)
    });
    source.files = files.into_inner();
    match settings {
        Ok(settings) => Ok((source, settings)),
        Err(mistakes) if mistakes.lines().count() <= closed_files.get() => {
            Err(Failure::NotPermitted(mistakes))
        }
        Err(mistakes) => Err(Failure::InvalidConfiguration(mistakes)),
    }
}

/// Checks a configuration that was loaded earlier, without touching any file.
pub fn interpret(source: &Source) -> Result<Settings, String> {
    parse(source, &|path| {
        (source.files.get(path).cloned()).ok_or(io::ErrorKind::NotFound.into())
    })
}

/// The settings of the router that runs, or last ran, in this directory.
pub fn accepted(run_dir: &RunDir) -> Option<Settings> {
    interpret(&Accepted::load(run_dir)?.source).ok()
}

/// Finds the router that a file describes. The rest of the file may be broken: that is when an
/// operator most needs to reach the router.
pub fn locate(file: &Path) -> Result<RunDir, Failure> {
    let text = match read_text(file) {
        Ok(text) => text,
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            return locate_unread(file);
        }
        Err(_) if file == Path::new(DEFAULT_FILE) => String::new(),
        Err(cause) => {
            let message = format!("cannot read {}: {cause}", file.display());
            return Err(Failure::InvalidConfiguration(message));
        }
    };
    let named_in = |text: &str| {
        let (document, _) = DeTable::parse_recoverable(text);
        let named = document.get_ref().get("run_dir")?.get_ref().as_str()?;
        Some(beside(&std::path::absolute(file).ok()?, named))
    };
    let mut lines = text.lines().filter(|line| line.contains("run_dir"));
    let named = named_in(&text).or_else(|| lines.find_map(named_in));
    Ok(RunDir(named.unwrap_or_else(|| DEFAULT_RUN_DIR.into())))
}

/// A file with secrets is closed to those who may read the status. The usual folder serves them,
/// unless its router is another file's.
fn locate_unread(file: &Path) -> Result<RunDir, Failure> {
    let usual = RunDir(DEFAULT_RUN_DIR.into());
    let resolved = |path: &Path| {
        path.canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok()
    };
    let serves = match Client::new(&usual).status() {
        Err(Error::NotRunning(_)) => false,
        Ok(status) if file != Path::new(DEFAULT_FILE) => {
            status.configuration.as_deref().and_then(resolved) == resolved(file)
        }
        _ => true,
    };
    serves.then_some(usual).ok_or_else(|| {
        Failure::NotPermitted(format!(
            "this user cannot read {}, which names the router's `run_dir`, and its router is not in {DEFAULT_RUN_DIR}; run this as root, or give -c a file that holds just the `run_dir` line",
            file.display()
        ))
    })
}

fn read_text(file: &Path) -> io::Result<String> {
    Ok(encoding::decode(&encoding::read(file, LARGEST_FILE)?))
}

/// Resolves a path that a file names. A relative one starts at that file's folder.
fn beside(file: &Path, named: &str) -> PathBuf {
    file.parent().unwrap_or(file).join(named)
}

/// What the readers of single values need to know of the file as a whole.
struct Surroundings<'a> {
    file: &'a Path,
    read: &'a dyn Fn(&Path) -> io::Result<Vec<u8>>,
}

fn parse(source: &Source, read: &dyn Fn(&Path) -> io::Result<Vec<u8>>) -> Result<Settings, String> {
    let document = DeTable::parse(&source.text).map_err(|error| {
        // Only the message: the error's `Display` quotes the line, which may hold a secret.
        let offset = error.span().map_or(0, |span| span.start);
        describe(
            source,
            vec![(
                offset,
                syntax_mistake(&source.text, offset, error.message()),
            )],
        )
    })?;
    let document = Spanned::new(0..0, DeValue::Table(document.into_inner()));
    let mistakes = Mistakes::default();
    let file = &source.path;
    let settings = Value::root(&document, &mistakes)
        .table(|root| sections::read(root, &Surroundings { file, read }));
    match (settings, mistakes.take()) {
        (Some(settings), mistakes) if mistakes.is_empty() => Ok(settings),
        (_, mistakes) => Err(describe(source, mistakes)),
    }
}

/// Adds to the parser's message what the eye cannot see in the line.
fn syntax_mistake(text: &str, offset: usize, message: &str) -> String {
    let start = text
        .get(..offset)
        .and_then(|before| before.rfind('\n'))
        .map_or(0, |end| end + 1);
    let line = text[start..].split(['\n', '#']).next().unwrap_or_default();
    let hint = if line.contains(['“', '”', '‘', '’', '„']) {
        "; the line has typographic quotes, where TOML needs plain ones"
    } else if line.contains(|c: char| {
        !c.is_ascii() && c.is_whitespace() || matches!(c, '\u{200B}' | '\u{FEFF}')
    }) {
        "; the line has a no-break or invisible space"
    } else if line.contains([char::REPLACEMENT_CHARACTER, '\0']) {
        "; the line is neither UTF-8 nor UTF-16, so save the file as UTF-8"
    } else if message.contains("duplicate key") && line.trim() == "[interface]" {
        "; write [[interface]] above each interface"
    } else if is_in_bare_value(text, offset) && message.contains("date") {
        "; text goes in quotes"
    } else if is_in_bare_value(text, offset) {
        // The parser guesses at a type by the first letter, and would blame that type.
        return "text, times and addresses go in quotes; numbers have no leading zero, and true and false are in small letters".into();
    } else {
        ""
    };
    format!("{}{hint}", message.replace('\n', "; "))
}

/// Whether the offset is in a word without quotes that follows `=`, or `= [`.
fn is_in_bare_value(text: &str, offset: usize) -> bool {
    let is_bare = |c: char| !c.is_whitespace() && !"=,[]{}#'\"".contains(c);
    let (before, after) = text.split_at_checked(offset).unwrap_or_default();
    let ahead = before.trim_end_matches(is_bare);
    (ahead != before || after.starts_with(is_bare))
        && ahead.trim_end_matches([' ', '\t', '[']).ends_with('=')
}

/// One line for each mistake, in the form that editors jump to.
fn describe(source: &Source, mut mistakes: Vec<(usize, String)>) -> String {
    mistakes.sort_by_key(|&(offset, _)| offset);
    let file = source.path.display();
    let mut lines: Vec<_> = (mistakes.iter().take(MOST_MISTAKES_SHOWN))
        .map(|(offset, cause)| {
            let before = source.text.get(..*offset).unwrap_or(&source.text);
            let line = before.matches('\n').count() + 1;
            let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
            format!("{file}:{line}:{column}: {cause}")
        })
        .collect();
    if mistakes.len() > lines.len() {
        lines.push(format!("{file}: and {} more", mistakes.len() - lines.len()));
    }
    lines.join("\n")
}
