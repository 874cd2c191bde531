// One player serves all lanes. A lane's audio is one file, or a clip for each turn.
const one = id => document.getElementById(id), all = name => [...document.getElementsByClassName(name)];
const player = one("player"), scroller = one("scroller"), lanes = all("lane"), names = all("name"), lines = all("line");
const duration = Number(one("lanes").dataset.duration);
const files = lanes.map(lane => JSON.parse(lane.dataset.files).map(([url, start, end]) => ({url, start, end})));
const TICK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600], TICK_PIXELS = 70;
let lane = 0, playing = null;

const now = () => playing ? playing.start + player.currentTime : 0;
const share = time => `${100 * time / duration}%`;

function play(chosen, time) {
  const file = files[chosen].find(file => time < file.end);
  if (!file) return;
  if (file !== playing) player.src = file.url;
  [lane, playing] = [chosen, file];
  player.currentTime = Math.max(0, time - file.start);
  player.play().catch(() => {});  // a later click may overtake this one; a missing file is told below
  names.forEach((name, index) => name.setAttribute("aria-pressed", index === lane));
  one("missing").hidden = true;
  show();
}

function show() {
  const time = now(), left = scroller.scrollWidth * time / duration;
  one("playhead").style.left = share(time);
  if (left < scroller.scrollLeft || left > scroller.scrollLeft + scroller.clientWidth) scroller.scrollLeft = left - 20;
  for (const line of lines) {
    const isNow = line.dataset.start - 0.01 <= time && time < line.dataset.end;
    if (isNow && !line.classList.contains("now") && !one("transcript").matches(":hover"))
      one("transcript").scrollTop = line.offsetTop - 80;
    line.classList.toggle("now", isNow);
  }
}

function zoom() {
  one("lanes").style.width = `${100 * 2 ** one("zoom").value}%`;
  const least = TICK_PIXELS * duration / one("lanes").clientWidth;
  const step = TICK_STEPS.find(step => step >= least) ?? Math.ceil(least);
  one("ticks").replaceChildren();
  for (let time = 0; time < duration - least / 2; time += step) {
    const tick = one("ticks").appendChild(document.createElement("span")), two = x => String(x % 60).padStart(2, "0");
    const minutes = Math.floor(time / 60);
    tick.textContent = `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes)}`}:${two(time)}`;
    tick.style.left = share(time);
  }
  scroller.scrollLeft = scroller.scrollWidth * now() / duration - scroller.clientWidth / 2;
}

lanes.forEach((element, index) => element.onclick = event => {
  const box = element.getBoundingClientRect();
  play(index, duration * (event.clientX - box.left) / box.width);
});
names.forEach((name, index) => name.onclick = () => play(index, now()));
lines.forEach(line => line.onclick = () => play(Number(line.dataset.lane), Number(line.dataset.start)));
player.ontimeupdate = show;
player.onended = () => play(lane, playing.end);
player.onerror = () => one("missing").hidden = false;
one("zoom").oninput = onresize = zoom;
if (playing = files[0][0]) player.src = playing.url;
names[0].setAttribute("aria-pressed", true);
zoom();
