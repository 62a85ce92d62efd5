//! What a rule has put in each register so far.

use std::rc::Rc;

use crate::value::{Source, Value};

const WORDS: usize = 16;
/// A rule of nft's has a handful. More would let a rule's size grow by its square.
const OPERATIONS: usize = 32;

/// Each word of 4 bytes is a part of a value, from some offset on.
#[derive(Default)]
pub struct Registers([Option<(Rc<Value>, usize)>; WORDS]);

/// The first word of a register, by its number in netlink.
pub fn word(register: u32) -> Option<usize> {
    match register as usize {
        wide @ 1..=4 => Some(4 * (wide - 1)),
        narrow @ 8..=23 => Some(narrow - 8),
        _ => None,
    }
}

impl Registers {
    pub fn store(&mut self, word: usize, value: Value) -> Option<()> {
        ((1..=16).contains(&value.size) && value.operations.len() <= OPERATIONS).then_some(())?;
        let words = self.0.get_mut(word..word + value.size.div_ceil(4))?;
        let value = Rc::new(value);
        for (at, word) in words.iter_mut().enumerate() {
            *word = Some((value.clone(), 4 * at));
        }
        Some(())
    }

    /// `size` bytes that all come from one value.
    pub fn load(&self, word: usize, size: usize) -> Option<Value> {
        let (value, offset) = self.0.get(word)?.as_ref()?;
        (size > 0 && self.run(word) >= size.div_ceil(4))
            .then(|| Value::clone(value).part(*offset, size))
    }

    /// The values that make up a key of `size` bytes, without their padding.
    pub fn key(&self, mut word: usize, mut size: usize) -> Option<Vec<Value>> {
        let mut parts = Vec::new();
        while size > 0 {
            let (value, offset) = self.0.get(word)?.as_ref()?;
            let words = self.run(word);
            parts.push(self.load(word, size.min(4 * words).min(value.size - offset))?);
            (word, size) = (word + words, size.saturating_sub(4 * words));
        }
        Some(parts)
    }

    /// How many words from this one on hold the same value.
    fn run(&self, word: usize) -> usize {
        let Some(Some((first, _))) = self.0.get(word) else {
            return 0;
        };
        (self.0[word..].iter())
            .take_while(|it| it.as_ref().is_some_and(|it| Rc::ptr_eq(&it.0, first)))
            .count()
    }

    /// A value is read where it is used, so it must go once its source has changed.
    pub fn forget(&mut self, changed: impl Fn(Source) -> bool) {
        for word in &mut self.0 {
            word.take_if(|(value, _)| changed(value.source));
        }
    }
}
