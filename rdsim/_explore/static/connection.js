// The socket to the solver. display.py describes the layout of a frame.

const RETRY_MILLISECONDS = 1000;
const token = new URLSearchParams(location.search).get("token");
let socket;

export const withToken = (path) => `${path}?token=${encodeURIComponent(token)}`;

export function send(action, fields = {}) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ do: action, ...fields }));
}

function decode(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const frame = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  const columns = 1 + 2 * frame.panels.length, table = new Float64Array(buffer, 4 + length, frame.points * columns);
  const column = (index) => Float64Array.from({ length: frame.points }, (_, row) => table[row * columns + index]);
  const start = table.byteOffset + table.byteLength, count = frame.shape.reduce((a, b) => a * b, 1);
  const bytes = (buffer.byteLength - start) / frame.panels.length, Values = bytes === count ? Uint8Array : Float32Array;
  frame.times = column(0);
  frame.panels.forEach((panel, index) => {
    panel.means = column(1 + index);
    panel.probed = column(1 + frame.panels.length + index);
    panel.values = new Values(buffer, start + index * bytes, count);
  });
  return frame;
}

// `handlers` has a function for each topic. A frame is acknowledged once it is drawn, so a hidden page is sent no more.
export function connect(handlers) {
  const address = new URL(withToken("live"), location.href);
  address.protocol = "ws:";
  socket = Object.assign(new WebSocket(address), { binaryType: "arraybuffer" });
  socket.onopen = () => handlers.connected(true);
  socket.onclose = () => {
    handlers.connected(false);
    setTimeout(connect, RETRY_MILLISECONDS, handlers);
  };
  socket.onmessage = ({ data }) => {
    if (typeof data === "string") {
      const message = JSON.parse(data);
      handlers[message.topic](message);
    } else {
      requestAnimationFrame(() => send("seen"));
      handlers.frame(decode(data));
    }
  };
}
