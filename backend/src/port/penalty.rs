//! How long a port stays stopped after its VMM has made a PPE block.
//!
//! A blocked PPE holds up every port for some tens of milliseconds. So the port stays stopped for a
//! time that doubles with each offence, whatever its VMM sends and however often it reconnects.

use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(256);
/// So long after a penalty has ended, the next is the first again.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Penalty {
    /// The end and the length of the latest.
    latest: Option<(Instant, Duration)>,
}

impl Penalty {
    /// Returns its length.
    pub fn impose(&mut self, now: Instant) -> Duration {
        let recent = self.latest.filter(|&(end, _)| now < end + MEMORY);
        let length = recent.map_or(FIRST, |(_, length)| (2 * length).min(LONGEST));
        self.latest = Some((now + length, length));
        length
    }

    pub fn left(&self, now: Instant) -> Option<Duration> {
        self.latest.filter(|&(end, _)| now < end).map(|(end, _)| end - now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_doubles_up_to_a_limit_and_is_forgotten_after_good_behaviour() {
        let (mut penalty, mut now) = (Penalty::default(), Instant::now());
        assert_eq!(penalty.left(now), None);
        for seconds in [1, 2, 4, 8, 16, 32, 64, 128, 256, 256] {
            let length = penalty.impose(now);
            assert_eq!((length.as_secs(), penalty.left(now)), (seconds, Some(length)));
            now += length;
            assert_eq!(penalty.left(now), None);
        }
        assert_eq!(penalty.impose(now + MEMORY), FIRST);
    }
}
