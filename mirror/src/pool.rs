//! One copy of each distinct list of routes: a million prefixes have only a few between them.

use std::collections::HashMap;
use std::rc::Rc;

use crate::route::Route;

/// Names a list. Numbers are small and are used again.
pub type ListId = u32;

#[derive(Default)]
pub struct Pool {
    /// Each list with the count of its users.
    lists: Vec<Option<(Rc<[Route]>, u32)>>,
    ids: HashMap<Rc<[Route]>, ListId>,
    free: Vec<ListId>,
}

impl Pool {
    pub fn acquire(&mut self, routes: &[Route]) -> ListId {
        let id = self.ids.get(routes).copied().unwrap_or_else(|| {
            let id = self.free.pop().unwrap_or_else(|| {
                self.lists.push(None);
                self.lists.len() as ListId - 1
            });
            let routes = Rc::<[Route]>::from(routes);
            self.ids.insert(routes.clone(), id);
            self.lists[id as usize] = Some((routes, 0));
            id
        });
        if let Some((_, users)) = &mut self.lists[id as usize] {
            *users += 1;
        }
        id
    }

    pub fn release(&mut self, id: ListId) {
        let slot = &mut self.lists[id as usize];
        let Some((routes, users)) = slot else { return };
        *users -= 1;
        if *users == 0 {
            self.ids.remove(routes);
            self.free.push(id);
            *slot = None;
        }
    }

    pub fn get(&self, id: ListId) -> &[Route] {
        self.lists[id as usize]
            .as_ref()
            .map_or(&[], |(routes, _)| routes)
    }

    /// Every list in order of id, with an empty one for each id not in use.
    pub fn lists(&self) -> impl Iterator<Item = &[Route]> {
        (0..self.lists.len() as ListId).map(|id| self.get(id))
    }
}
