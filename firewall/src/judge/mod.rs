//! Turns walks through the chains into a judgement.

mod doubt;
mod matching;
mod packet;
mod walk;

use linux::Family;

use crate::bits::Truth;
use crate::judgement::{Cause, Judgement, Obstacle};
use crate::known::{Connection, Direction, Field, Fields, Known, Span, TcpFlags};
use crate::program::Program;
use doubt::{Doubt, cuts};
use packet::IPS_SEEN_REPLY;
pub use packet::property_of;
use walk::{Outcome, Purpose, walk};

pub fn judge(program: &Program, known: &Known) -> Judgement {
    let Some(connection) = known.connection else {
        return bypass(program, known);
    };
    let replied = connection.status & IPS_SEEN_REPLY != 0;
    // Linux stops translating once the last NAT chain, or the last rule that needs conntrack, is
    // gone. And it has to see the first reply.
    if connection.arriving() != connection.leaving() && !program.translates
        || !replied && connection.direction == Direction::Reply
    {
        return Judgement::Unknown(Obstacle {
            place: None,
            cause: Cause::Untracked,
        });
    }
    let now = bypass(program, known);
    if replied || matches!(now, Judgement::Unknown(_)) {
        return now;
    }
    let after_reply = Known {
        connection: Some(Connection {
            status: connection.status | IPS_SEEN_REPLY,
            ..connection
        }),
        ..*known
    };
    if known.ingress.routing(known.family).marks != 0
        && routing_mark(program, known) != routing_mark(program, &after_reply)
    {
        return Judgement::Unknown(Obstacle {
            place: None,
            cause: Cause::Conntrack,
        });
    }
    match (now, bypass(program, &after_reply)) {
        (now, later) if now == later => now,
        (now @ Judgement::Drop(_), Judgement::Drop(_)) => now,
        (_, later @ Judgement::Unknown(_)) => later,
        (Judgement::Drop(place), _) | (_, Judgement::Drop(place)) => Judgement::Unknown(Obstacle {
            place: Some(place),
            cause: Cause::Conntrack,
        }),
        _ => Judgement::Unknown(Obstacle {
            place: None,
            cause: Cause::Conntrack,
        }),
    }
}

/// What policy rules read of the packets' mark, if it is the same for all.
pub fn routing_mark(program: &Program, known: &Known) -> Option<u32> {
    walk(program, known, Purpose::Bypass).routing_mark
}

fn bypass(program: &Program, known: &Known) -> Judgement {
    let outcome = walk(program, known, Purpose::Bypass);
    match (outcome.accepted, outcome.dropped, outcome.stopped) {
        (None, Some(at), false) => return Judgement::Drop(program.place(at)),
        (Some(state), None, false) => {
            if let Some(mark) = state.mark.value() {
                let hidden = known.connection.is_none() && state.untracked != Truth::Yes;
                let missed = (hidden && program.stateful).then(|| missed(program, known));
                return missed.flatten().unwrap_or(Judgement::Accept {
                    mark: u32::from_be(mark as u32),
                });
            }
        }
        _ => {}
    }
    depends(program, &outcome, known, Some).unwrap_or_else(|| {
        let first = in_the_way(program, known, &outcome);
        Judgement::Unknown(Obstacle {
            place: (first.or(outcome.doubts.first())).map(|doubt| program.place(doubt.at)),
            cause: (first.and_then(Doubt::cause).cloned())
                .unwrap_or(Cause::Reads("a part of a header that varies")),
        })
    })
}

/// The first doubt that no cut resolves. But where established flows get past that one, as they do past
/// `ct state invalid log`, it is the lack of a connection that keeps packets in Linux.
fn in_the_way<'a>(
    program: &Program,
    known: &Known,
    outcome: &'a Outcome<'a>,
) -> Option<&'a Doubt<'a>> {
    let mut open = outcome.doubts.iter().filter(|it| it.cause().is_some());
    let first = open.clone().next();
    let Some(stateful) = open.find(|it| it.cause().is_some_and(Cause::yields_to_flows)) else {
        return first;
    };
    if known.connection.is_some() || first.is_some_and(|it| std::ptr::eq(it, stateful)) {
        return first;
    }
    let established = walk(program, known, Purpose::BypassEstablished);
    let mut causes = established.doubts.iter().filter_map(Doubt::cause);
    match established.accepted.is_some() && causes.next().is_none_or(Cause::yields_to_flows) {
        true => Some(stateful),
        false => first,
    }
}

/// `original` says which field of the judged packets a field of the walked ones is.
fn depends(
    program: &Program,
    outcome: &Outcome<'_>,
    walked: &Known,
    original: fn(Field) -> Option<Field>,
) -> Option<Judgement> {
    let allowed = |field| original(field).is_some();
    let (field, cuts, at) = cuts(program, &outcome.doubts, &walked.fields, allowed)?;
    Some(Judgement::Depends {
        field: original(field)?,
        cuts,
        place: program.place(at),
    })
}

/// Why conntrack must see packets that the rules accept in any state, if it must.
///
/// Without them it finds the other packets of their connection new or invalid. Those are the ones
/// with other TCP flags, the replies, and ICMP errors about them.
fn missed(program: &Program, known: &Known) -> Option<Judgement> {
    // The replies are taken to go the same way back, and these are known not to.
    if known.reverse_path == Some(false) {
        return Some(Judgement::Unknown(Obstacle {
            place: None,
            cause: Cause::Replies,
        }));
    }
    let same_way = Known {
        tcp_flags: TcpFlags::ANY,
        ..*known
    };
    let replies = Known {
        ingress: known.egress,
        egress: known.ingress,
        fields: known.fields.reversed(),
        source_type: known.destination_type,
        destination_type: known.egress.type_of_destinations(known.family),
        reverse_path: Some(true),
        ..same_way
    };
    let mut errors = Known {
        fields: Fields::any(known.family),
        plain: true,
        source_type: None,
        reverse_path: None,
        ..replies
    };
    errors.fields[Field::Destination] = known.fields[Field::Source];
    errors.fields[Field::Protocol] = Span::only(match known.family {
        Family::V4 => 1u8,
        Family::V6 => 58,
    });

    let needs = |others: &Known, purpose, original: fn(Field) -> Option<Field>| {
        let outcome = walk(program, others, purpose);
        let has = |cause| (outcome.doubts.iter()).find(|doubt| doubt.cause() == Some(&cause));
        let dropped_anyway = outcome.accepted.is_none() && !outcome.stopped;
        let doubt = match outcome.translated {
            true => has(Cause::Translation).or(outcome.doubts.last()),
            false => Some(has(Cause::Conntrack).filter(|_| !dropped_anyway)?),
        };
        let obstacle = || {
            Judgement::Unknown(Obstacle {
                place: doubt.map(|doubt| program.place(doubt.at)),
                cause: match doubt.and_then(Doubt::cause) {
                    Some(cause @ (Cause::Translation | Cause::TooLong)) => cause.clone(),
                    _ => Cause::Replies,
                },
            })
        };
        Some(depends(program, &outcome, others, original).unwrap_or_else(obstacle))
    };
    (same_way != *known)
        .then(|| needs(&same_way, Purpose::Fate, Some))
        .flatten()
        .or_else(|| needs(&replies, Purpose::Fate, |field| Some(field.opposite())))
        .or_else(|| {
            let original = |field| (field == Field::Destination).then_some(Field::Source);
            needs(&errors, Purpose::FateOfErrors, original)
        })
}
