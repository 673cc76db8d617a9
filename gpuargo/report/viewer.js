const ocean = JSON.parse(document.getElementById("ocean-data").textContent);
const choices = ["variable", "depth", "month", "floats"].map(id => document.getElementById(id));
const png = data => "data:image/png;base64," + data;

function add(parent, tag, className, text) {
  const child = parent.appendChild(document.createElement(tag));
  child.className = className;
  child.textContent = text ?? "";
  return child;
}

function addTicks(parent, ticks, side) {
  for (const [place, label] of ticks) add(parent, "span", "tick " + side, label).style[side] = place + "%";
}

function addFloats(frame, places) {
  const canvas = add(frame, "canvas", ""), pen = canvas.getContext("2d");
  canvas.width = 1400;
  canvas.height = 1400 / ocean.aspect;
  pen.fillStyle = "#fff";
  const radius = places.length > 3000 ? 1.3 : places.length > 600 ? 3.5 : 7;
  pen.lineWidth = radius / 2;
  for (let k = 0; k < places.length; k += 2) {
    pen.beginPath();
    pen.arc(places[k] * canvas.width / 1000, places[k + 1] * canvas.height / 1000, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}

function drawOcean() {
  const [variable, depth, month, floats] = choices, maps = document.getElementById("maps");
  maps.replaceChildren();
  maps.className = ocean.aspect > 1.9 ? "wide" : "";
  for (const panel of ocean.panels[variable.value][depth.selectedIndex]) {
    const figure = add(maps, "figure", "");
    add(figure, "figcaption", "", panel.title);
    const frame = add(figure, "div", "frame"), field = add(frame, "img", "field"), land = add(frame, "img", "");
    frame.style.aspectRatio = ocean.aspect;
    field.src = png(panel.images[month.selectedIndex]);
    field.alt = `${panel.title} of ${variable.value} at ${depth.value}, ${month.value}`;
    land.src = png(ocean.land);
    land.alt = "";
    if (floats.checked && panel.title.startsWith("Standard")) addFloats(frame, ocean.floats[month.selectedIndex]);
    addTicks(frame, ocean.east, "left");
    addTicks(frame, ocean.north, "bottom");
    const bar = add(figure, "div", "bar");
    bar.style.background = `linear-gradient(to right, ${panel.colours})`;
    addTicks(bar, panel.ticks, "left");
  }
}

for (const choice of choices) choice.onchange = drawOcean;
drawOcean();
