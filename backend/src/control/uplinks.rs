//! The uplinks that a switch has, and what a reload does to them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use caps::CapsHashSet;
use log::info;
use tcps_stack::MAX_UPLINKS;

use super::member::Member;
use super::uplink::Uplink;
use super::uplink_watch::{self, Watched};
use crate::config::{UplinkMode, UplinkSpec};
use crate::confine;
use crate::port::handle::lock;
use crate::port::table::PortTable;
use crate::ppe::Engine;

pub struct UplinkSet {
    watched: Arc<Watched>,
    /// Those that the process has not given up.
    capabilities: CapsHashSet,
}

impl UplinkSet {
    /// The shards must have their settings and their devices.
    pub fn start(
        all: Vec<Uplink>,
        capabilities: CapsHashSet,
        engine: &Arc<Engine>,
    ) -> Result<Arc<Self>> {
        let all = Mutex::new(all.into_iter().map(Arc::new).collect());
        let set = Arc::new(Self {
            watched: Watched { all, changing: false.into() }.into(),
            capabilities,
        });
        set.follow(&mut set.lock(), engine)?;
        Ok(set)
    }

    pub fn all(&self) -> Vec<Arc<Uplink>> {
        lock(&self.watched.all).clone()
    }

    fn lock(&self) -> MutexGuard<'_, bool> {
        lock(&self.watched.changing)
    }

    /// Whether the process may still make BPF programs.
    pub fn may_use_bpf(&self) -> bool {
        self.capabilities.contains(&caps::Capability::CAP_BPF)
    }

    /// How many will have numbers that ports could have, if they become those of `specs`.
    pub fn lent_for(&self, specs: &[UplinkSpec]) -> usize {
        let staying =
            self.all().into_iter().filter(|it| specs.iter().any(|spec| it.can_become(spec)));
        let lent = staying.filter(|it| it.id.0 >= MAX_UPLINKS).count();
        lent.max(specs.len().saturating_sub(MAX_UPLINKS.into()))
    }

    /// Makes them those of `specs`. One that cannot be opened is tried again, as at the start. Returns
    /// those that are left as they were, since they need privileges that the process has given up.
    pub fn reload(
        &self,
        engine: &Arc<Engine>,
        table: &mut PortTable<Member>,
        specs: &[UplinkSpec],
    ) -> Result<Vec<String>> {
        let (mut is_watched, mut left) = (self.lock(), Vec::new());
        let may_open = |spec: &UplinkSpec| {
            confine::capabilities_for(spec).iter().all(|it| self.capabilities.contains(it))
        };
        for uplink in self.all() {
            let (id, name) = (uplink.id, uplink.state().spec.interface.clone());
            match specs.iter().find(|spec| spec.interface == name) {
                Some(spec) if !may_open(spec) => uplink.take_limits(engine, spec)?,
                Some(spec) if uplink.can_become(spec) => uplink.reload(engine, spec)?,
                _ => {
                    lock(&self.watched.all).retain(|other| other.id != id);
                    uplink.close(engine)?;
                    engine.each(move |shard| shard.remove(id))?;
                    table.remove_uplink(id);
                    info!("uplink {name} is removed");
                }
            }
        }
        for spec in specs {
            if !may_open(spec) {
                left.push(format!("uplink {}", spec.interface));
            } else if self.all().iter().all(|it| !it.can_become(spec)) {
                let (uplink, devices) = Uplink::open(spec, engine.shards())?;
                let uplink = uplink.numbered(table.add_uplink()?);
                uplink.configure(engine)?;
                engine.attach(uplink.id, devices)?;
                info!("uplink {} is added", spec.interface);
                lock(&self.watched.all).push(uplink.into());
            }
        }
        self.follow(&mut is_watched, engine)?;
        Ok(left)
    }

    /// Undoes what was changed on the interfaces.
    pub fn close(&self, engine: &Engine) -> Result<()> {
        let _changing = self.lock();
        // The kernel takes tens of milliseconds to close each socket, but only waits meanwhile.
        std::thread::scope(|scope| {
            let each = self.all().into_iter().map(|it| scope.spawn(move || it.close(engine)));
            each.collect::<Vec<_>>()
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or(Ok(())))
        })
    }

    fn follow(&self, is_watched: &mut bool, engine: &Arc<Engine>) -> Result<()> {
        let all = self.all();
        let is_steered =
            |it: &Arc<Uplink>| it.state().spec.mode == UplinkMode::Xdp || engine.shards() > 1;
        engine.shared.wants_stations.store(all.iter().any(is_steered), Relaxed);
        if !all.is_empty() && !std::mem::replace(is_watched, true) {
            uplink_watch::watch(self.watched.clone(), engine.clone())?;
        }
        Ok(())
    }
}
