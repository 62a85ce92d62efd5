//! The dumps of nftables, and judgements by the rule set that they make.

use firewall::{Connection, Direction, Fields, Interface, Judgement, Known, RuleSet, Span};
use firewall::{TCP, Tuple};
use linux::Family;
use linux::netlink::{Attributes, Message, Raw};

// The kinds of message, as `NFT_MSG_NEWTABLE` and so on.
const TABLE: u16 = 0xa00;
const CHAIN: u16 = 0xa03;
const RULE: u16 = 0xa06;
const SET: u16 = 0xa09;
const ELEMENTS: u16 = 0xa0c;

/// The bytes are accepted if the rule set accepts a flow.
pub fn run(data: &[u8]) -> bool {
    let set_name = |payload: &[u8]| Some(Attributes(payload.get(4..)?).get(2)?.text());
    let read = RuleSet::read(&mut |request, each| {
        let wanted = set_name(request.payload());
        let answers = Message::split(data);
        (answers.filter(|it| wanted.is_none() || set_name(it.payload) == wanted)).for_each(each);
        Ok(())
    });
    let Ok(rules) = read else { return false };
    let [west, east] = [(2, "west"), (3, "east")].map(|it| Interface::ethernet(it.0, it.1));
    let mut accepts_a_flow = false;
    for (family, hosts) in [
        (Family::V4, ["10.0.1.2:4000", "10.0.2.2:443"]),
        (Family::V6, ["[fd00:1::2]:4000", "[fd00:2::2]:443"]),
    ] {
        let [source, destination] = hosts.map(|host| host.parse().expect("an address"));
        let original = Tuple {
            source,
            destination,
        };
        narrow(
            &rules,
            Known::pair(family, west, east),
            Fields::of(TCP, original),
        );
        let connection = Connection {
            protocol: TCP,
            original,
            reply: original.reversed(),
            direction: Direction::Original,
            status: 0b1110,
            mark: 1,
        };
        let judgement = rules.judge(&Known::flow(connection, west, east));
        assert!(!matches!(judgement, Judgement::Depends { .. }));
        accepts_a_flow |= matches!(judgement, Judgement::Accept { .. });
    }
    accepts_a_flow
}

/// Follows the cuts towards one packet, whose judgement no wider one may contradict.
fn narrow(rules: &RuleSet, mut known: Known, packet: Fields) {
    let exact = rules.judge(&Known {
        fields: packet,
        plain: true,
        ..known
    });
    loop {
        match (rules.judge(&known), &exact) {
            (Judgement::Depends { field, cuts, .. }, _) => {
                let (span, value) = (known.fields[field], packet[field].first);
                assert!(cuts.is_sorted_by(|one, other| one < other));
                assert!(span.first < cuts[0] && cuts[cuts.len() - 1] <= span.last);
                let (below, above) = cuts.split_at(cuts.partition_point(|&cut| cut <= value));
                known.fields[field] = Span::new(
                    below.last().copied().unwrap_or(span.first),
                    above.first().map_or(span.last, |cut| cut - 1),
                );
            }
            (Judgement::Unknown(_), _) if !known.plain => known.plain = true,
            (Judgement::Unknown(_), _) | (_, Judgement::Unknown(_)) => return,
            (Judgement::Drop(_), Judgement::Drop(_)) => return,
            (wide, _) => return assert_eq!(wide, exact),
        }
    }
}

/// Attributes, whose numbers are big-endian.
#[derive(Clone)]
struct Nest(Raw);

impl Nest {
    fn new() -> Self {
        Self(Raw::new(0, &[]))
    }

    /// Attributes 1, 2 and so on.
    fn of(numbers: &[u32]) -> Self {
        (numbers.iter().zip(1..)).fold(Self::new(), |nest, (&it, kind)| nest.number(kind, it))
    }

    fn list(items: impl IntoIterator<Item = Self>) -> Self {
        (items.into_iter()).fold(Self::new(), |list, item| list.nest(1, item))
    }

    fn bytes(self, kind: u16, bytes: &[u8]) -> Self {
        Self(self.0.attribute(kind, bytes))
    }

    fn number(self, kind: u16, number: u32) -> Self {
        self.bytes(kind, &number.to_be_bytes())
    }

    fn name(self, kind: u16, name: &str) -> Self {
        Self(self.0.text(kind, name))
    }

    fn nest(self, kind: u16, inner: Self) -> Self {
        self.bytes(kind, inner.0.payload())
    }

    fn value(self, kind: u16, bytes: &[u8]) -> Self {
        self.nest(kind, Self::new().bytes(1, bytes))
    }

    fn verdict(self, kind: u16, code: i32) -> Self {
        let verdict = Self::of(&[code.cast_unsigned()]).name(2, "other");
        self.nest(kind, Self::new().nest(2, verdict))
    }

    /// A message about the table `ip t`.
    fn message(self, kind: u16) -> Vec<u8> {
        let body = self.name(1, "t").0;
        let length = (20 + body.payload().len() as u32).to_ne_bytes();
        [
            &length[..],
            &kind.to_ne_bytes(),
            &[0; 10],
            &[2, 0, 0, 0],
            body.payload(),
        ]
        .concat()
    }
}

fn rule(chain: &str, expressions: &[(&str, Nest)]) -> Vec<u8> {
    let named = |(name, data): &(&str, Nest)| Nest::new().name(1, name).nest(2, data.clone());
    let rule = Nest::new().name(2, chain).bytes(3, &7u64.to_be_bytes());
    (rule.nest(4, Nest::list(expressions.iter().map(named)))).message(RULE)
}

fn chains(hook: u32, kind: &str) -> Vec<u8> {
    let base = Nest::new().name(3, "base").nest(4, Nest::of(&[hook, 0]));
    let messages = [
        Nest::new().number(2, 0).message(TABLE),
        base.number(5, 1).name(7, kind).message(CHAIN),
        Nest::new().name(3, "other").message(CHAIN),
    ];
    messages.concat()
}

fn set(name: &str, set: Nest, elements: impl IntoIterator<Item = Nest>) -> Vec<u8> {
    let elements = Nest::new().name(2, name).nest(3, Nest::list(elements));
    [set.name(2, name).message(SET), elements.message(ELEMENTS)].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let verdict = |code| ("immediate", Nest::of(&[0]).verdict(2, code));
    let compare = |how, bytes: &[u8]| ("cmp", Nest::of(&[1, how]).value(3, bytes));
    let source = ("payload", Nest::of(&[1, 1, 12, 4]));
    let port = |register| ("payload", Nest::of(&[register, 2, 2, 2]));
    let lookup = |set| Nest::new().name(1, set).number(2, 1);
    let key = |bytes: &[u8]| Nest::new().value(1, bytes);
    let xt = |name, revision, info: &[u8]| {
        let mut info = info.to_vec();
        info.resize(168, 0);
        Nest::new()
            .name(1, name)
            .number(2, revision)
            .bytes(3, &info)
    };
    let mask = Nest::of(&[1, 1, 4]).value(4, &[255, 240, 0, 0]);

    let native = [
        chains(2, "filter"),
        rule(
            "base",
            &[
                source.clone(),
                ("bitwise", mask.value(5, &[0; 4])),
                compare(0, &[10, 0, 0, 0]),
                verdict(-3),
            ],
        ),
        rule(
            "other",
            &[
                ("meta", Nest::of(&[1, 6])),
                compare(1, b"west\0"),
                verdict(0),
            ],
        ),
        rule(
            "other",
            &[
                port(1),
                (
                    "range",
                    Nest::of(&[1, 0]).value(3, &[0, 1]).value(4, &[0, 99]),
                ),
                ("log", Nest::new()),
            ],
        ),
        rule(
            "other",
            &[
                ("ct", Nest::of(&[1, 3])),
                ("byteorder", Nest::of(&[1, 1, 1, 4, 4])),
                ("meta", Nest::new().number(2, 3).number(3, 1)),
            ],
        ),
        rule(
            "other",
            &[
                ("fib", Nest::of(&[1, 3, 2])),
                compare(4, &[9; 4]),
                verdict(0),
            ],
        ),
    ];
    let verdicts = Nest::new()
        .number(3, 0xc)
        .number(5, 4)
        .number(6, 0xffff_ff00);
    let fields = Nest::new().nest(2, Nest::list([Nest::of(&[4]), Nest::of(&[2])]));
    let sets = [
        chains(0, "filter"),
        set(
            "map",
            verdicts,
            [
                key(&[10, 0, 0, 0]).verdict(2, -4),
                key(&[10, 9, 0, 0]).number(3, 1),
                Nest::new().number(3, 2).verdict(2, 0),
            ],
        ),
        set(
            "pairs",
            Nest::new().number(3, 0x84).number(5, 8).nest(9, fields),
            (0..12).map(|at| {
                key(&[10, 0, at, 0, 0, at, 0, 0]).value(10, &[10, 0, at, 9, 0, 99, 0, 0])
            }),
        ),
        rule(
            "base",
            &[source.clone(), ("lookup", lookup("map").number(3, 0))],
        ),
        rule(
            "other",
            &[
                source.clone(),
                port(9),
                ("lookup", lookup("pairs")),
                verdict(0),
            ],
        ),
    ];
    let nat = [
        chains(4, "nat"),
        set(
            "to",
            Nest::new()
                .number(3, 8)
                .number(5, 4)
                .number(6, 7)
                .number(7, 4),
            [key(&[10, 0, 3, 3]).value(2, &[10, 0, 9, 9])],
        ),
        rule(
            "base",
            &[
                source,
                ("lookup", lookup("to").number(3, 1)),
                ("nat", Nest::of(&[0, 2, 1, 1])),
            ],
        ),
        rule(
            "base",
            &[
                ("match", xt("udp", 0, &[0, 0, 9, 9, 0, 0, 9, 9])),
                ("target", xt("SNAT", 2, &[1])),
            ],
        ),
    ];
    let matches = [
        ("tcp", 0),
        ("multiport", 1),
        ("iprange", 1),
        ("conntrack", 3),
        ("addrtype", 1),
        ("connmark", 1),
    ];
    let iptables = matches.map(|(name, revision)| {
        let target = (
            "target",
            xt(
                "CONNMARK",
                2,
                &[0, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 2],
            ),
        );
        rule(
            "base",
            &[("match", xt(name, revision, &[1, 1, 9, 0])), target],
        )
    });
    let iptables = [chains(2, "filter"), iptables.concat()];
    vec![
        native.concat(),
        sets.concat(),
        nat.concat(),
        iptables.concat(),
    ]
}
