//! Keeps the log readable whatever the network sends.

use std::collections::HashMap;
use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 3;

/// Allows a few lines in each window for each topic, so that a flood of one kind hides no other.
#[derive(Debug, Default)]
pub struct Throttle {
    topics: HashMap<&'static str, Topic>,
}

#[derive(Debug)]
struct Topic {
    window_start: Duration,
    lines: u32,
    suppressed: u64,
}

/// Leave to write one line.
#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    /// Lines of the same topic that were held back since the last, if any.
    pub suppressed: Option<u64>,
}

impl Throttle {
    pub fn admit(&mut self, topic: &'static str, now: Duration) -> Option<Line> {
        let topic = self.topics.entry(topic).or_insert(Topic {
            window_start: now,
            lines: 0,
            suppressed: 0,
        });
        if now >= topic.window_start + WINDOW {
            (topic.window_start, topic.lines) = (now, 0);
        }
        if topic.lines == LINES_PER_WINDOW {
            topic.suppressed += 1;
            return None;
        }
        topic.lines += 1;
        let suppressed = Some(std::mem::take(&mut topic.suppressed)).filter(|&count| count > 0);
        Some(Line { suppressed })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_a_few_lines_hides_no_other_topic_and_is_summed_up_later() {
        let (mut throttle, start) = (Throttle::default(), Duration::ZERO);

        let lines = (0..1000).filter_map(|_| throttle.admit("flood", start));
        assert_eq!(lines.count(), 3);
        assert_eq!(throttle.admit("rare", start).unwrap().suppressed, None);

        let later = throttle.admit("flood", start + WINDOW).unwrap();
        assert_eq!(later.suppressed, Some(997));
    }
}
