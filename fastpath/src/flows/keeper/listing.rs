//! What `ripwire show flows` lists.

use std::time::Duration;

use firewall::TCP;
use forward::flow::Tuple;
use forward::layout::{Connection, Path};

use super::Keeper;
use crate::flows::lock;
use crate::flows::upkeep::time_of;
use crate::report::{Flow, FlowFilter, FlowList};

impl Keeper {
    /// Those that Linux forwards come first.
    pub fn list(&self, filter: &FlowFilter, now: Duration) -> FlowList {
        let wanted = filter.address.map(forward::WideAddress::from);
        let is_wanted = |tuples: &[Tuple]| {
            wanted.is_none_or(|it| {
                tuples
                    .iter()
                    .any(|tuple| tuple.source == it || tuple.destination == it)
            })
        };
        let refusals = lock(&self.refusals);
        let refused = (refusals.iter().filter(|(tuple, ..)| is_wanted(&[**tuple]))).map(
            |(tuple, path, cause)| Flow {
                cause: Some(cause.to_string()),
                ..self.describe(tuple, path)
            },
        );

        let generation = self
            .rules
            .as_ref()
            .map(|it| self.table().generation(it.generation));
        let accelerated = (0..self.flows.len() as u32)
            .map(|number| self.table().connection(number))
            .filter(|it| Some(it.get(Connection::STAMP).generation) == generation)
            .filter(|it| it.get(Connection::CLOSED) == 0 && is_wanted(&it.tuples()))
            .flat_map(|connection| [(connection, 0), (connection, 1)])
            .filter(|(connection, direction)| connection.path(*direction).egress != 0)
            .map(|(connection, direction)| {
                let (tuples, used) = (connection.tuples(), connection.get(Connection::USED));
                let [source, destination] = tuples[direction].ends();
                let [new_destination, new_source] = tuples[direction ^ 1].ends();
                Flow {
                    accelerated: true,
                    translated_source: Some(new_source).filter(|&it| it != source),
                    translated_destination: Some(new_destination).filter(|&it| it != destination),
                    idle_ms: (used != 0)
                        .then(|| now.saturating_sub(time_of(used)).as_millis() as u64),
                    ..self.describe(&tuples[direction], connection.path(direction))
                }
            });

        let mut all = refused.chain(accelerated);
        let mut flows = Vec::from_iter(all.by_ref().take(filter.limit.min(FlowFilter::LONGEST)));
        flows.sort_by_key(|it| (it.accelerated, it.source, it.destination));
        FlowList {
            table: Some(self.status()),
            flows,
            truncated: all.next().is_some(),
        }
    }

    fn describe(&self, tuple: &Tuple, path: Path) -> Flow {
        let name = |index| {
            let name = self.rules.as_ref()?.interface(index)?.name;
            Some(String::from_utf8_lossy(name.split(|&byte| byte == 0).next()?).into_owned())
        };
        let [source, destination] = tuple.ends();
        Flow {
            protocol: if tuple.protocol == TCP { "tcp" } else { "udp" }.to_owned(),
            source,
            destination,
            translated_source: None,
            translated_destination: None,
            ingress: name(path.ingress),
            egress: name(path.egress),
            accelerated: false,
            idle_ms: None,
            cause: None,
        }
    }
}
