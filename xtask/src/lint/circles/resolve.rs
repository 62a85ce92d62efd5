//! Follows a path through imports and globs, to the modules that it depends on.

use super::modules::{Binding, Id, Module};

/// The modules that a path in `from` leads through, re-exports included.
pub fn dependencies(modules: &[Module], from: Id, path: &[String]) -> Vec<Id> {
    let mut resolver = Resolver {
        modules,
        asked: Vec::new(),
    };
    match path {
        [word] if modules[from].variables.contains(word) => Vec::new(),
        // A lone word is no module, even if it has the name of one.
        [word] => (resolver.look_up(from, word).into_iter())
            .filter(|found| found.module.is_none())
            .flat_map(|found| found.through)
            .collect(),
        _ => (resolver.follow(from, path).into_iter())
            .flat_map(|found| found.through)
            .collect(),
    }
}

/// One meaning of a name. A function and a module may share theirs.
struct Found {
    module: Option<Id>,
    through: Vec<Id>,
}

impl Found {
    fn module(id: Id) -> Self {
        Self {
            module: Some(id),
            through: vec![id],
        }
    }

    fn item_of(through: Vec<Id>) -> Self {
        Self {
            module: None,
            through,
        }
    }
}

struct Resolver<'a> {
    modules: &'a [Module],
    /// The look-ups under way, since an import may lead back to one of them.
    asked: Vec<(Id, &'a str)>,
}

impl<'a> Resolver<'a> {
    /// Finds nothing for a path into another crate.
    fn follow(&mut self, from: Id, path: &'a [String]) -> Vec<Found> {
        let Some((last, before)) = path.split_last() else {
            return Vec::new();
        };
        if before.is_empty() {
            return self.look_up(from, last);
        }
        let (modules, items): (Vec<_>, Vec<_>) =
            (self.follow(from, before).into_iter()).partition(|found| found.module.is_some());
        let Some(Found {
            module: Some(module),
            through,
        }) = modules.into_iter().next()
        else {
            return items;
        };
        let mut meanings = self.look_up(module, last);
        if meanings.is_empty() {
            // A macro has made it.
            meanings.push(Found::item_of(Vec::new()));
        }
        for found in &mut meanings {
            found.through.extend(&through);
        }
        meanings
    }

    fn look_up(&mut self, id: Id, name: &'a str) -> Vec<Found> {
        let module = &self.modules[id];
        match name {
            "crate" => return vec![Found::module(0)],
            "self" => return vec![Found::module(id)],
            "super" => return Vec::from_iter(module.parent.map(Found::module)),
            _ => {}
        }
        let is_repeated = self.asked.contains(&(id, name));
        self.asked.push((id, name));
        let (mut meanings, mut is_bound) = (Vec::new(), false);
        for (_, binding) in module.names.iter().filter(|(bound, _)| bound == name) {
            is_bound = true;
            match binding {
                Binding::Child(child) => meanings.push(Found::module(*child)),
                Binding::Item => meanings.push(Found::item_of(vec![id])),
                Binding::Import(path) if !is_repeated => meanings.extend(self.follow(id, path)),
                Binding::Import(_) => {}
            }
        }
        if !is_bound && !is_repeated {
            meanings = self.look_up_in_globs(id, name);
        }
        self.asked.pop();
        meanings
    }

    fn look_up_in_globs(&mut self, id: Id, name: &'a str) -> Vec<Found> {
        let mut meanings = Vec::new();
        for glob in &self.modules[id].globs {
            // Finding one glob's module does not try the other globs, which would take exponential time.
            self.asked
                .push((id, glob.first().map_or("", String::as_str)));
            let sources = self.follow(id, glob);
            self.asked.pop();
            for source in sources.into_iter().filter_map(|found| found.module) {
                meanings.extend(self.look_up(source, name));
            }
        }
        meanings
    }
}
