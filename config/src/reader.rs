//! Typed access to the parsed file, which notes every mistake with its place and goes on.
//!
//! No message quotes a line of the file, and none quotes a value from a table of secrets.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml::value::Datetime;

use super::difference::render;
use super::escape::printable;

/// The mistakes found so far, each with its offset in the text.
pub type Mistakes = RefCell<Vec<(usize, String)>>;

/// One value of the file. A method that returns `None` has noted why.
#[derive(Clone)]
pub struct Value<'a> {
    mistakes: &'a Mistakes,
    /// The dotted keys that lead here.
    path: String,
    value: &'a Spanned<DeValue<'a>>,
    confidential: bool,
}

impl<'a> Value<'a> {
    pub fn root(value: &'a Spanned<DeValue<'a>>, mistakes: &'a Mistakes) -> Self {
        Self {
            mistakes,
            path: String::new(),
            value,
            confidential: false,
        }
    }

    /// Keeps this value, and all inside it, out of messages.
    pub fn confidential(self) -> Self {
        Self {
            confidential: true,
            ..self
        }
    }

    pub fn refuse<T>(&self, cause: impl Display) -> Option<T> {
        self.note(self.value.span().start, cause);
        None
    }

    /// Refuses the value as not being `wanted`.
    pub fn expected<T>(&self, wanted: impl Display) -> Option<T> {
        self.refuse(format_args!("expected {wanted}, found {}", self.describe()))
    }

    pub fn boolean(self) -> Option<bool> {
        (self.as_boolean()).or_else(|| self.expected("true or false, without quotes"))
    }

    /// Notes no mistake, for a key that takes other values too.
    pub fn as_boolean(&self) -> Option<bool> {
        self.value.get_ref().as_bool()
    }

    pub fn integer<T>(self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let (least, most) = (range.start(), range.end());
        (self.value.get_ref().as_integer())
            .and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .or_else(|| self.expected(format_args!("a whole number from {least} to {most}")))
    }

    pub fn is_integer(&self) -> bool {
        self.value.get_ref().is_integer()
    }

    pub fn is_word(&self, word: &str) -> bool {
        (self.value.get_ref().as_str()).is_some_and(|text| text.trim().eq_ignore_ascii_case(word))
    }

    pub fn is_list(&self) -> bool {
        self.value.get_ref().is_array()
    }

    pub fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    /// One of TOML's own dates or times, which are written without quotes.
    pub fn datetime(&self) -> Option<Datetime> {
        self.value.get_ref().as_datetime().copied()
    }

    /// A string exactly as it was written. `wanted` says what it should hold.
    pub fn string(&self, wanted: &str) -> Option<&'a str> {
        match self.value.get_ref().as_str() {
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                self.refuse("the value is not UTF-8; save the file as UTF-8")
            }
            Some(text) => Some(text),
            None => self.expected(wanted),
        }
    }

    pub fn parsed<T: FromStr>(&self, wanted: &str) -> Option<T> {
        let text = self.string(wanted)?.trim();
        text.parse().ok().or_else(|| self.expected(wanted))
    }

    /// One of a few words, in capitals or not.
    pub fn keyword<T: Clone>(self, choices: &[(&str, T)]) -> Option<T> {
        let words = choices.iter().map(|(word, _)| *word);
        let listed: Vec<_> = words.clone().map(|word| format!("{word:?}")).collect();
        let wanted = format!("one of {}", listed.join(", "));
        let text = self.string(&wanted)?.trim();
        if let Some((_, choice)) = choices.iter().find(|c| c.0.eq_ignore_ascii_case(text)) {
            return Some(choice.clone());
        }
        match nearest(text, words) {
            Some(word) => self.refuse(format_args!(
                "expected {wanted}, found {}; did you mean {word:?}?",
                self.describe()
            )),
            None => self.expected(wanted),
        }
    }

    pub fn list<T>(self, mut read: impl FnMut(Self) -> Option<T>) -> Option<Vec<T>> {
        let Some(items) = self.value.get_ref().as_array() else {
            return match self.is_table() {
                true => self.expected(format_args!(
                    "a list of tables, each under [[{}]]",
                    self.path
                )),
                false => self.expected("a list in [brackets]"),
            };
        };
        let item = |value| Self {
            value,
            ..self.clone()
        };
        // Collected in two steps, so that one bad item does not hide the next.
        let outcomes: Vec<_> = items.iter().map(|value| read(item(value))).collect();
        outcomes.into_iter().collect()
    }

    /// Reads a table, and refuses each key that `read` did not ask for.
    pub fn table<T>(self, read: impl FnOnce(&mut Table<'a>) -> Option<T>) -> Option<T> {
        let Some(entries) = self.value.get_ref().as_table() else {
            return self.expected("a table");
        };
        let mut table = Table {
            whole: self,
            entries,
            known: Vec::new(),
        };
        let outcome = read(&mut table);
        table.refuse_unknown_keys();
        outcome
    }

    fn describe(&self) -> String {
        const LONGEST_QUOTE: usize = 60;
        match self.value.get_ref() {
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a table".into(),
            _ if self.confidential => "something else".into(),
            DeValue::String(text) if text.len() > LONGEST_QUOTE => "a long string".into(),
            plain => render(plain),
        }
    }

    fn note(&self, offset: usize, cause: impl Display) {
        let message = match self.path.as_str() {
            "" => cause.to_string(),
            path => format!("{path}: {cause}"),
        };
        let message = printable(&message).into_owned();
        self.mistakes.borrow_mut().push((offset, message));
    }
}

pub struct Table<'a> {
    whole: Value<'a>,
    entries: &'a DeTable<'a>,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub fn get(&mut self, key: &'static str) -> Option<Value<'a>> {
        self.known.push(key);
        let path = match self.whole.path.as_str() {
            "" => key.to_owned(),
            path => format!("{path}.{key}"),
        };
        Some(Value {
            path,
            value: self.entries.get(key)?,
            ..self.whole.clone()
        })
    }

    pub fn require(&mut self, key: &'static str) -> Option<Value<'a>> {
        let value = self.get(key);
        // A misspelling of it is reported as that, and once.
        let misspelt = self.keys().any(|given| nearest(given, [key]).is_some());
        if value.is_none() && !misspelt {
            return match self.whole.path.as_str() {
                "" => self.refuse(format_args!("the file needs at least one [[{key}]]")),
                _ => self.refuse(format_args!("`{key}` is missing")),
            };
        }
        value
    }

    /// Replaces a default when the key is given.
    pub fn set<T, S: From<T>>(
        &mut self,
        key: &'static str,
        setting: &mut S,
        read: impl FnOnce(Value<'a>) -> Option<T>,
    ) {
        if let Some(value) = self.get(key).and_then(read) {
            *setting = value.into();
        }
    }

    /// Reads an inner table, if it is there.
    pub fn section(&mut self, key: &'static str, read: impl FnOnce(&mut Self)) {
        if let Some(value) = self.get(key) {
            value.table(|table| {
                read(table);
                Some(())
            });
        }
    }

    pub fn refuse<T>(&self, cause: impl Display) -> Option<T> {
        self.whole.refuse(cause)
    }

    /// Notes a mistake at a key, or at the table when the key was left at its default.
    pub fn refuse_at(&mut self, key: &'static str, cause: impl Display) {
        (self.get(key).unwrap_or_else(|| self.whole.clone())).refuse::<()>(cause);
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn keys(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(|key| key.get_ref().as_ref())
    }

    fn refuse_unknown_keys(mut self) {
        self.known.sort_unstable();
        self.known.dedup();
        for key in self.entries.keys() {
            let name = key.get_ref().as_ref();
            if self.known.contains(&name) {
                continue;
            }
            let valid = self.known.join(", ");
            let cause = match nearest(name, self.known.iter().copied()) {
                Some(known) => format!("unknown key `{name}`; did you mean `{known}`?"),
                None if self.whole.confidential => {
                    format!("unknown key; the keys here are {valid}")
                }
                None => format!("unknown key `{name:.60}`; the keys here are {valid}"),
            };
            self.whole.note(key.span().start, cause);
        }
    }
}

/// The name that `given` is most likely a misspelling of.
pub fn nearest<'n>(given: &str, names: impl IntoIterator<Item = &'n str>) -> Option<&'n str> {
    const LONGEST_NAME: usize = 40;
    if given.len() > LONGEST_NAME {
        return None;
    }
    let given = given.to_lowercase();
    names
        .into_iter()
        .map(|name| (strsim::damerau_levenshtein(&given, name), name))
        .filter(|&(distance, name)| {
            distance <= name.len().div_ceil(3) || (given.len() > 2 && name.starts_with(&given))
        })
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}
