/*
 * The hand-over of one connection, for spin: it moves in, carries bytes, and either side leaves at any
 * moment. Each side's stores wait in a buffer until they drain or it has a fence, as on x86.
 *
 * LEFT_OUT names one fence to leave out, from 1 to 4, or none with 0.
 */
mtype = { FREE, OFFERED, INVITED, RUNNING, LEFT, NONE, WILLING, READY };

#define HOST_STATE	0
#define GUEST_STATE	1
/* It stands for rx_received and for tx_sent, which are published alike. */
#define POSITION	2
#define NEWS		3
#define SLEEPS		4

#define TCPS	0
#define MODULE	1
#define MOST	2

byte memory[5];
chan stores[2] = [4] of { byte, byte };

/* How far the wire has been told, and how far the guest has found when it left. */
byte told, found;
bit has_left, is_freed;
/* Whether the guest is asleep, a wake-up is on its way, and tcps will do nothing more. */
bit is_asleep, is_woken, is_done;

inline store(side, place, value) { stores[side]!place, value }
inline fence(side, number) { LEFT_OUT == number || len(stores[side]) == 0 }

proctype drain(bit side)
{
	byte place, value;

	do
	:: atomic { stores[side]?place, value; memory[place] = value; place = 0; value = 0 }
	od
}

proctype tcps()
{
	byte position;

	store(TCPS, HOST_STATE, OFFERED);
	if
	:: memory[GUEST_STATE] == WILLING -> store(TCPS, HOST_STATE, INVITED)
	:: true -> goto leave
	fi;
	do
	:: memory[GUEST_STATE] == READY && position < MOST ->
		/* It writes into the rings. */
		assert(!is_freed);
		position++;
		store(TCPS, POSITION, position);
		fence(TCPS, 1);
		if
		:: memory[GUEST_STATE] == READY -> told = position; store(TCPS, HOST_STATE, RUNNING)
		:: else -> break
		fi;
		store(TCPS, NEWS, 1);
		fence(TCPS, 2);
		if
		/* The frame that wakes is a later store. */
		:: memory[SLEEPS] -> store(TCPS, SLEEPS, 0); empty(stores[TCPS]); is_woken = 1
		:: else
		fi
	:: true -> break
	/* It is killed. */
	:: true -> goto done
	od;
leave:
	store(TCPS, HOST_STATE, LEFT);
done:
	is_done = 1
}

proctype module()
{
	memory[HOST_STATE] == OFFERED;
	store(MODULE, GUEST_STATE, WILLING);
	if
	:: memory[HOST_STATE] == INVITED -> store(MODULE, GUEST_STATE, READY)
	:: true -> goto leave
	fi;
	do
	:: store(MODULE, SLEEPS, 1);
		fence(MODULE, 3);
		if
		:: memory[NEWS] -> store(MODULE, NEWS, 0); empty(stores[MODULE])
		:: else ->
			is_asleep = 1;
			/* Its tick can end the sleep too, but only to leave. */
			if
			:: atomic { is_woken -> is_woken = 0; is_asleep = 0 }
			:: true -> is_asleep = 0; break
			fi
		fi
	:: true -> break
	od;
leave:
	store(MODULE, GUEST_STATE, LEFT);
	fence(MODULE, 4);
	atomic { found = memory[POSITION]; has_left = 1 }
	memory[HOST_STATE] == LEFT;
	is_freed = 1
}

init
{
	atomic {
		memory[HOST_STATE] = FREE;
		memory[GUEST_STATE] = NONE;
		run drain(TCPS);
		run drain(MODULE);
		run tcps();
		run module()
	}
	if
	/* The wire has heard of a position that the guest's TCP does not have. */
	:: atomic { has_left && told > found -> assert(false) }
	/* The guest sleeps on news. */
	:: atomic { is_done && is_asleep && !is_woken && memory[NEWS] -> assert(false) }
	fi
}
